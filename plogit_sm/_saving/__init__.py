"""Pickling as plain, versioned state, which later releases can go on reading."""
