"""Speed, memory and accuracy, each beside a peer or a reference in the same run."""
