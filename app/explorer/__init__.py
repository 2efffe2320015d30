"""The explorer: a page on which a model is run again whenever a control moves."""
