"""From the system on the mesh to a small one: bases, their growth, and the estimate of their error."""
