"""What happens inside one Beam bundle: threads that read, cut and sum. No Beam."""
