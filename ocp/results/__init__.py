"""What a user holds, with its file and its wording."""
