"""What a run leaves behind: its folder, TensorBoard events and terminal tables."""
