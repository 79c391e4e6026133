"""From bytes to rows and records: folders, ZIPs, tables, workbooks and JSON."""
