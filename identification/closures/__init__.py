"""The families that a closure can come from, behind one interface."""
