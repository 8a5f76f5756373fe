"""One solve from start to end: the driver, the choice of method, and the Solution."""
