"""Pictures. Nothing else in the package needs them."""
