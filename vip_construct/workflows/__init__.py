"""Files in, files out: the public function behind each command."""
