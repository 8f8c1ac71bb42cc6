"""Sign-in tokens: a JWT from the developer's own login stands for a bound, restricted key."""
