# Ships the program that build/greeter compiles, without the compiler.
SourceImage: base/debian-12
CopyFrom:
  - {Image: build/greeter, From: /out/greeter, To: /usr/local/bin/greeter}
