"""What carries the line between two nodes, behind the one interface that a node is handed."""
