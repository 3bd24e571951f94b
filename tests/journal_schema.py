"""The tables of a journal as mpcd 0.2 made them."""

RELEASED_SCHEMA = """
CREATE TABLE records (id INTEGER PRIMARY KEY AUTOINCREMENT, time_ms INTEGER NOT NULL,
    kind TEXT NOT NULL, name TEXT NOT NULL, fields TEXT NOT NULL);
CREATE INDEX records_by_kind ON records (kind, time_ms);
CREATE TABLE cursors (reader TEXT PRIMARY KEY, record_id INTEGER NOT NULL);
PRAGMA application_id = 1836082020;
PRAGMA user_version = 1;
"""
