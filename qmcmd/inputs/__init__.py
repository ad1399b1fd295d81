"""What the user gives: structures and settings, read and checked."""
