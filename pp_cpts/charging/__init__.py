"""From a tariff to a draw: sites, wallboxes and single vehicles."""
