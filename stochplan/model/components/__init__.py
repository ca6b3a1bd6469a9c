"""What draws, feeds in, costs or can be built: demand, assets, existing plant and the supply."""
