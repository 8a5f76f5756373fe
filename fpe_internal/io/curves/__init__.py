"""Reading measured curves as people save them. `measured.py` is the way in."""
