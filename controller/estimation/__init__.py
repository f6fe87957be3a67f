"""State estimation: the disturbance model, three filters, and the soft sensor that feeds them."""
