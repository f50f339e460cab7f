// Tests reach only servers that they have started, whatever the developer's shell says.
for (const name of Object.keys(process.env)) if (name.startsWith("AWS_")) delete process.env[name];
Object.assign(process.env, {
  // It is no URL, so a test that forgets to name its own store fails before it connects to AWS.
  AWS_ENDPOINT_URL: "none",
  AWS_CONFIG_FILE: "/dev/null",
  AWS_SHARED_CREDENTIALS_FILE: "/dev/null",
  // The proxy itself stays, for the test that installs the package.
  no_proxy: `127.0.0.0/8,127.0.0.1,::1,localhost,${process.env.no_proxy ?? process.env.NO_PROXY ?? ""}`,
});
