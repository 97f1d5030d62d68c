"""Maps functions over the partitions of the data, and adds up what they give."""
