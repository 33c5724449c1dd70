"""What users describe: a net's stations and profiles, the road, price sheets and wallboxes."""
