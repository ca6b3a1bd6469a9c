"""StoredResult files, and the pages that are made from them."""
