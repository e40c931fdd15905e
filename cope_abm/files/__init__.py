"""Reading and writing users' text and tables. Nothing here knows the game."""
