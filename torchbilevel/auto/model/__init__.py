"""A problem as `auto` sees it: levels of terms on the rows of one linear map."""
