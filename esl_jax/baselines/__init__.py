"""Other people's methods, written anew, to compare with."""
