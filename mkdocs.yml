site_name: Rootward
site_description: The whole of DNSSEC in one Python package
site_dir: build/site
use_directory_urls: false
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # It would load a script from another site.

extra_css:
  - manual.css

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true

nav:
  - index.md
  - Start here:
      - start/what-dnssec-does.md
      - start/install.md
      - start/sign-a-zone.md
      - start/validate-from-python.md
      - start/find-a-failure.md
  - Signing and keys:
      - signing/check-a-zone.md
      - signing/sign.md
      - signing/submit-the-ds.md
      - signing/policy.md
      - signing/key-files.md
      - signing/roll-a-key.md
      - signing/hsm.md
      - signing/offline-ksk.md
      - signing/multi-signer.md
      - signing/go-unsigned.md
      - signing/from-bind.md
      - signing/pre-publication-check.md
      - signing/recover.md
  - Serving:
      - serving/primary.md
      - serving/inline-signing.md
      - serving/secondary.md
      - serving/dynamic-updates.md
      - serving/sig0.md
      - serving/catalog-zones.md
      - serving/hidden-signer.md
      - serving/rate-limiting.md
      - serving/encryption.md
      - serving/deploy.md
      - serving/monitor.md
  - Resolving:
      - resolving/look-up.md
      - resolving/recursor.md
      - resolving/forwarding.md
      - resolving/trust-anchors.md
      - resolving/caching.md
      - resolving/broken-servers.md
      - resolving/encryption.md
      - resolving/fleet.md
  - Diagnosing:
      - diagnosing/explain.md
      - diagnosing/proofs.md
      - diagnosing/lab.md
  - The library:
      - library/look-ups.md
      - library/zones-and-keys.md
      - library/sig0.md
      - library/testing.md
  - Reference:
      - reference/commands.md
      - reference/settings.md
      - reference/findings.md
      - reference/zone-files.md
      - reference/limits.md
      - reference/performance.md
      - reference/other-tools.md
      - reference/conformance.md
      - reference/legacy.md
      - reference/glossary.md
      - reference/changelog.md
  - Inside:
      - inside/architecture.md
      - inside/decisions.md
      - inside/stored-formats.md
      - inside/contributing.md
