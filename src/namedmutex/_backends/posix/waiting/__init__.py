"""A waiter's slot in the page, and the doorbell that wakes it."""
