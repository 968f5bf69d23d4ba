"""Users' own methods: finding them, telling when they change, and sending them to workers."""
