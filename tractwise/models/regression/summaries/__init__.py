"""What a regression's draws or estimates say about its areas."""
