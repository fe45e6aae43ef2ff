// What the scripts that are loaded into a viewer's page add to it.

interface Window {
  Hls: any;
  dashjs: any;
  shaka: any;
  viewer: {
    arrive(player: string, url: string): void;
    leave(): import("./drive.mjs").Log;
  };
}
