// Does what a `setup-*` action does, and prints the tool's directory: setup_tool.mjs LIBRARY NAME VERSION URL

const [library, name, version, url] = process.argv.slice(2);
const toolCache = await import(library);

let dir = toolCache.find(name, version);
if (!dir) {
  const unpacked = await toolCache.extractTar(await toolCache.downloadTool(url));
  dir = await toolCache.cacheDir(`${unpacked}/tool`, name, version);
}
console.log(dir);
