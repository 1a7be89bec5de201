"""How the order of rows and the number of tracks affect what reads and writes cost."""
