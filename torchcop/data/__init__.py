"""Users' files and formulas in; a model, its counts and their analysis out."""
