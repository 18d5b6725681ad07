"""The moderated tests of studies with few samples or subjects."""
