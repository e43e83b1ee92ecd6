"""What a fit found, in plain sentences, lists of places and layers of a map. All of it is made from plain tables."""
