"""Learning one fixed shape for each cell: Ψ, the outlier cut, the flat start and pooling."""
