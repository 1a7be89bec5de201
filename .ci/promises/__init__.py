"""Lists of what hashlake promises to programs. spec/released/README.md explains them."""
