"""One module for each question that an operated plan must answer."""
