"""From a semi-discrete system to its states at the requested times. Nothing here knows a mesh."""
