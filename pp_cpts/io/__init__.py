"""Files: study folders, results, TNTP, GMNS and OSMnx."""
