"""The solver in the terms of other libraries. These translate, and hold no solver logic."""
