"""What stands behind the `[mesh]` table: shapes, mesh files, and their way onto the ranks."""
