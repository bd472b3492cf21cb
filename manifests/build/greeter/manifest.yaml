# Compiles a C program for app/greeter. This image has a compiler, and is never deployed.
SourceImage: base/debian-12
BuildFiles: [manifests/build/greeter/src]
