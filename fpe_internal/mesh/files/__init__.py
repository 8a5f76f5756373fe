"""Readers of mesh files. Each gives a file's nodes, elements and groups as plain arrays."""
