"""Zones in memory, and the master files that they are read from and written to.

In memory: `zone` and `nodes` hold a zone, `builder` makes its nodes, `spans` walks them, and `changes` and `merge`
edit them.

Master files: start at `reader` or `writer`. A file goes through `decoding` (bytes to blocks of lines), `lexer`
(entries and words), `parser` (records) and `builder` (nodes), all driven by `loader`.
"""
