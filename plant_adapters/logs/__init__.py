"""Logs as historians, panels and spreadsheets write them. Where a file is ambiguous, the reader asks."""
