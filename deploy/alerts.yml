# Prometheus rules. They assume that the daemons are scraped under the job name "rootward".
groups:
  - name: rootward
    rules:
      - alert: RootwardDown
        expr: up{job="rootward"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer for its metrics."}
      # By default, signatures are renewed while five days are left.
      - alert: RootwardSignaturesExpireSoon
        expr: rootward_zone_signature_expiry_seconds < 3 * 86400
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.zone }} goes bogus in {{ $value | humanizeDuration }}. See the signer's log."}
      - alert: RootwardZoneNotServed
        expr: rootward_zone_served == 0
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.zone }} has expired or never loaded on {{ $labels.instance }}."}
      - alert: RootwardVersionHeldBack
        expr: rootward_zone_held_back == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "A new version of {{ $labels.zone }} is refused: {{ $labels.cause }}."}
      - alert: RootwardStoreLost
        expr: rootward_store_lost == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The zone store of {{ $labels.instance }} was deleted, replaced or overwritten. See its log."}
      - alert: RootwardSignaturesNotValid
        expr: rootward_zone_signatures_valid == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.zone }} is bogus on {{ $labels.instance }}. Check the signer and the clocks."}
      - alert: RootwardConfigRejected
        expr: rootward_config_rejected == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} runs on its last good configuration. See its log."}
      - alert: RootwardSecondaryBehind
        expr: >
          rootward_zone_serial != on (zone) group_left max by (zone) (rootward_zone_serial)
          and changes(rootward_zone_serial[30m]) == 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has stopped following {{ $labels.zone }}."}
      - alert: RootwardMuchIsBogus
        expr: >
          sum by (instance) (rate(rootward_verdicts_total{security="bogus"}[5m]))
          / sum by (instance) (rate(rootward_verdicts_total[5m])) > 0.1
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "Check the clock and the trust anchors of {{ $labels.instance }}."}
      - alert: RootwardOverloaded
        expr: rate(rootward_displaced_total[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Queries give way on {{ $labels.instance }}. Add workers, or look for a flood."}
      - alert: RootwardSharedCacheDown
        expr: rootward_shared_cache_down > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot reach Redis."}
      - alert: RootwardSharedCacheRefusesWrites
        expr: rootward_shared_cache_writes_refused > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Redis refuses the writes of {{ $labels.instance }}. Its log has the cause."}
      - alert: RootwardLocalRootMissing
        expr: rootward_local_root_missing > 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has no current copy of the root zone."}
