"""The forms that the public methods take on a game tree. They keep the public names, which users see."""
