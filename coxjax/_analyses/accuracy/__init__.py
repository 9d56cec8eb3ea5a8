"""How well a score or a predicted curve matches what happened."""
