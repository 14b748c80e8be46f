"""What a player could gain at each of their signals."""
