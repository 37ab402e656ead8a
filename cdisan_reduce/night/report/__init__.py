"""The report of a night: its pictures, and the page that holds them."""
