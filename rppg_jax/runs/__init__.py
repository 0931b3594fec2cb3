"""What a run is: which setting wins, what identifies it, its folder, and whether it may resume."""
