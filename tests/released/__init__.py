"""What release 0.1.0 promised, held against the record in tests/fixtures/released. Additions pass; nothing else does."""
