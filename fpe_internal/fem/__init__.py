"""From a problem to its semi-discrete system on the mesh. The weak form is in forms.py."""
