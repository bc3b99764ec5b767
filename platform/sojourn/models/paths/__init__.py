"""Where a visit goes next, and whether it will convert (Montgomery, Li, Srinivasan and Liechty 2004)."""
