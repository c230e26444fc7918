"""The writer process, which loads, signs, transfers and stores every version of every zone.

`manager` decides which zones there are, and gives each a `ZoneEvents`, which has the zone's lock and its timers. A new
version comes from a file (`primary`), an UPDATE (`dynamic_updates`), a transfer (`refresh`, `secondary`) or a catalog
(`catalogs`). It then goes through the zone's `ZoneCommit`, which runs the pre-publication checks, has the version
signed if it should be (`inline_signing`), and stores it.
"""
