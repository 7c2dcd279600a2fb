"""The formats of acquisition systems and of sorting programs, through the field's libraries."""
