"""From runs to trained heads, regions and diagnostics: the parts that all strategies share."""
