"""Security descriptors in the page, and the file permissions that back them."""
