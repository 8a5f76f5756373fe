"""What a semi-discrete system is, on the whole mesh or reduced. Nothing here knows a mesh."""
